"""From a form to cell tensors; degrees of freedom and their constraints; integrals."""
