# The project's own ruff, so that a commit is judged as CI judges it. scripts/test installs it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, pyi]
      - id: released-fixtures
        name: released fixtures are never changed
        entry: git diff --cached --exit-code --name-only --diff-filter=MDR -- tests/fixtures
        language: system
        pass_filenames: false
        always_run: true
