"""Marginal likelihoods, from posterior draws."""

from jaxfa.bayes._evidence.estimate import Evidence, EvidenceWarning
from jaxfa.bayes._evidence.methods import log_evidence

__all__ = ["Evidence", "EvidenceWarning", "log_evidence"]
