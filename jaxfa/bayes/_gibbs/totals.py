"""Running totals of the outliers model's reports on its rows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.bayes._targets import Draw


def empty_totals(n_chains: int, n: int, p: int) -> Draw:
    shapes = {"probability": (n_chains, n), "weight": (n,), "shift": (n, p)}
    return {name: np.zeros(shape) for name, shape in shapes.items()}


def add_report(totals: Draw, report: Draw, kept: Array) -> Draw:
    """The shift is averaged over draws in proportion to the probability that there is one."""
    if not report:
        return totals
    probability = report["outlier_probability"]
    # The floor keeps the average defined where every probability underflows.
    weight = kept * jnp.maximum(probability, math.sqrt(jnp.finfo(probability.dtype).tiny))
    return {
        "probability": totals["probability"] + kept * probability,
        "weight": totals["weight"] + weight.sum(0),
        "shift": totals["shift"] + (weight[:, :, None] * report["shift"]).sum(0),
    }
