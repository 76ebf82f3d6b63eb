"""The specialised tools, each returning the factors that it found."""

import contextlib
import io
import sys
import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

from benchmarks.harness import THREADS
from torchopt_lab.completion import Factors
from torchopt_lab.datasets.matrices import Planted


def cmfrec_als(data: Planted, sweeps: int, ridge: float, *, use_cg: bool, biases: bool) -> Factors:
    import cmfrec

    matrix = scipy.sparse.coo_array((data.values.numpy(), (data.rows.numpy(), data.cols.numpy())), data.shape)
    model = cmfrec.CMF(
        k=data.row_factors.shape[1],
        lambda_=ridge,
        niter=sweeps,
        use_cg=use_cg,
        finalize_chol=False,
        user_bias=biases,
        item_bias=biases,
        center=biases,
        use_float=True,
        precompute_for_predictions=False,
        nthreads=THREADS,
        verbose=False,
    )
    # It runs its own threads, and is slower if each of them starts more.
    with threadpool_limits(1, "blas"):
        model.fit(matrix)
    offsets = (model.user_bias_, model.item_bias_ + model.glob_mean_) if biases else map(np.zeros, data.shape)
    return Factors(*map(torch.tensor, (model.A_, model.B_, *offsets)))


@cache
def _libmf():
    # On import it prints, and takes the first argument of the program for its library's path.
    with patch.object(sys, "argv", sys.argv[:1]), contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from libmf import mf
    return mf


def libmf_sgd(data: Planted, epochs: int, rate: float, ridge: float) -> Factors:
    model = _libmf().MF(
        k=data.row_factors.shape[1],
        nr_threads=THREADS,
        nr_iters=epochs,
        eta=rate,
        lambda_p1=0.0,
        lambda_q1=0.0,
        lambda_p2=ridge,
        lambda_q2=ridge,
        quiet=True,
    )
    model.fit(torch.stack([data.rows.float(), data.cols.float(), data.values], 1).numpy())
    return Factors(*map(torch.tensor, (model.p_factors(), model.q_factors(), *map(np.zeros, data.shape))))
