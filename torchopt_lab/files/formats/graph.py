"""Graph files: telling their format, and reading those with numbered vertices (Gset, Matrix Market and DIMACS)."""

import re
from pathlib import Path

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.formats.edges import Columns, Graph, merged_graph, read_edge_list
from torchopt_lab.files.formats.records import Line, Records, content_lines, line_error, read_records
from torchopt_lab.files.tables import text
from torchopt_lab.files.tables.grid import ReadOptions
from torchopt_lab.maxcut.problem import check_size

FORMATS = ("gset", "matrix-market", "dimacs", "edges")

_PROBLEM = re.compile(r"p\s+([a-z]+)\s+([0-9]+\s+[0-9]+)")
_SEPARATORS = str.maketrans(',;|"', "    ")


def read_graph(
    path: str | Path, options: ReadOptions | None = None, columns: Columns | None = None, form: str | None = None
) -> Graph:
    options, columns = options or ReadOptions(), columns or Columns()
    content = text.read_bytes(path)
    if form != "edges" and not text.binary_format(content):
        decoded = text.decode(content, path, options.encoding)[0]
        if form == "matrix-market" or (form is None and decoded.lstrip()[:14].lower() == "%%matrixmarket"):
            return _weighed(_matrix_market(path, decoded), columns)
        if form == "dimacs" or (form is None and _opens_as_dimacs(decoded)):
            return _weighed(_dimacs(path, decoded), columns)
        if form == "gset" or (options.header is None and _opens_as_gset(decoded)):
            return _weighed(_gset(path, decoded), columns)
    return _weighed(read_edge_list(path, options, columns), columns)


def _weighed(graph: Graph, columns: Columns) -> Graph:
    return graph._replace(weights=np.ones_like(graph.weights)) if columns.unweighted else graph


def _opens_as_gset(content: str) -> bool:
    """Two counts, above a line of three numbers."""
    head = [line.translate(_SEPARATORS).split() for _, line in content_lines(content[: 2**16], "#%")[:2]]
    if not head or len(head[0]) != 2 or not all(word.isdecimal() for word in head[0]):
        return False
    return len(head[1]) > 2 if head[1:] else head[0][1] == "0"


def _sizes(path: str | Path, lines: list[Line], fields: tuple[str, ...]) -> list[int]:
    if not lines:
        raise InputError(f"{path} ends before its sizes. It is empty or was cut short; copy it again.")
    header = read_records(path, lines[:1], fields)
    sizes = [int(header.indices(at, name, 0 if at else 1, 2**53)[0]) for at, name in enumerate(fields)]
    check_size(f"{path}, line {lines[0][0]}: the graph", sizes[0], 24)
    return sizes


def _body(path: str | Path, lines: list[Line], count: int, fields: tuple[str, ...]) -> Records:
    records = read_records(path, lines[1:], fields)
    if len(records.lines) != count:
        cause = "It was cut short; copy it again" if len(records.lines) < count else "Correct the count"
        raise InputError(
            f"{path}, line {lines[0][0]} promises {count:,} entries, but {len(records.lines):,} follow, up to line "
            f"{lines[-1][0]}. {cause}."
        )
    return records


def _gset(path: str | Path, content: str) -> Graph:
    # Where commas do not separate the fields, they are decimal marks.
    spaced = re.search(r"[0-9][ \t;]+[0-9]", content[: 2**16]) is not None
    lines = content_lines((content.replace(",", ".") if spaced else content).translate(_SEPARATORS), "#%")
    return _numbered_edges(path, lines)


def _opens_as_dimacs(content: str) -> bool:
    lines = content_lines(content[: 2**16], "c")
    return bool(lines) and _PROBLEM.fullmatch(lines[0][1]) is not None


def _dimacs(path: str | Path, content: str) -> Graph:
    """`p edge VERTICES EDGES`, and then `e FROM TO [WEIGHT]`. Arcs count as edges; `n` lines are skipped."""
    lines = content_lines(content, "cn")
    problem = _PROBLEM.fullmatch(lines[0][1]) if lines else None
    if problem is None or problem[1] in ("cnf", "wcnf"):
        raise InputError(f"{path} is not a DIMACS graph, which opens with `p edge VERTICES EDGES`. Check the file.")
    for line in (line for line in lines[1:] if line[1].split()[0] not in ("e", "a")):
        raise line_error(path, line, "is not an edge, such as `e 1 2`. Correct it, or start a comment with c")
    return _numbered_edges(
        path, [(lines[0][0], problem[2]), *((number, line[1:].strip()) for number, line in lines[1:])]
    )


def _numbered_edges(path: str | Path, lines: list[Line]) -> Graph:
    vertices, count = _sizes(path, lines, ("vertices", "edges"))
    weighted = len(lines) < 2 or len(lines[1][1].split()) != 2
    records = _body(path, lines, count, ("vertex", "vertex", "weight")[: 2 + weighted])
    edges = np.stack([records.indices(at, "vertex", 1, vertices) - 1 for at in (0, 1)])
    return merged_graph(path, edges, records.values[:, 2] if weighted else np.ones(count), vertices, None, [])


def _matrix_market(path: str | Path, content: str) -> Graph:
    banner = (content_lines(content[: 2**16], "") or [(1, "")])[0]
    kind = re.fullmatch(
        r"%%matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+(general|symmetric)",
        banner[1].lower(),
    )
    if kind is None:
        raise line_error(
            path, banner, "is not the banner of a real, integer or pattern matrix that is general or symmetric"
        )
    lines, listed, symmetric = content_lines(content, "%"), kind[1] == "coordinate", kind[3] == "symmetric"
    order, width, *count = _sizes(path, lines, ("rows", "columns", "entries")[: 2 + listed])
    if order != width:
        raise line_error(path, lines[0], "is not square, as a graph's matrix is. Give the adjacency matrix")
    if listed:
        records = _body(path, lines, count[0], ("row", "column", "value")[: 2 + (kind[2] != "pattern")])
        edges = np.stack([records.indices(at, name, 1, order) - 1 for at, name in enumerate(("row", "column"))])
    else:
        records = _body(path, lines, order * (order + 1) // 2 if symmetric else order**2, ("value",))
        edges = np.stack(np.triu_indices(order) if symmetric else np.divmod(np.arange(order**2), order))[::-1]
    weights = np.ones(edges.shape[1]) if kind[2] == "pattern" else records.values[:, -1]
    stored = weights != 0
    below, above = stored & (edges[0] > edges[1]), stored & (edges[0] < edges[1])
    if not symmetric and below.any() and above.any():
        pair = np.unique(edges.min(0) * order + edges.max(0), return_inverse=True)[1]
        lower, upper = (np.bincount(pair, weights * side)[pair] for side in (below, above))
        records.refuse(
            ~np.isclose(lower, upper, rtol=1e-9, atol=0),
            "differs from its mirror image, so the matrix is not symmetric. Make both equal, or give one triangle",
        )
        stored &= ~above
    return merged_graph(path, edges[:, stored], weights[stored], order, None, [])
