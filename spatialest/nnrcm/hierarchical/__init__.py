"""The hierarchical model (section 2.3), in which latent NN-RCM fields are observed with error.

In reading order: `_model` states it, `_chain` makes one Gibbs sweep with the steps of `_gibbs` and
`_block`, and `_collapsed` adds a move for small df; `_local_solves` has the loop that they share.
`_run` records a chain, `_diagnostics` judges the chains, and `_fit` goes from the marginal fit to a
model that predicts.
"""

from spatialest.nnrcm.hierarchical._fit import fit_hierarchical

__all__ = ["fit_hierarchical"]
