"""Line up loadings that differ by a rotation, or by the order and signs of their factors."""

import numpy as np


def procrustes(loadings: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The orthogonal R that brings `loadings @ R` closest to `reference`; batches broadcast."""
    left, _, right = np.linalg.svd(loadings.mT @ reference)
    return left @ right


def signed_permutation(loadings: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The same, among the matrices that only reorder factors and flip their signs."""
    from scipy.optimize import linear_sum_assignment

    agreement = loadings.mT @ reference
    chosen = np.zeros_like(agreement)
    for index in np.ndindex(agreement.shape[:-2]):
        chosen[index][linear_sum_assignment(np.abs(agreement[index]), maximize=True)] = 1
    return np.where(agreement < 0, -chosen, chosen)
