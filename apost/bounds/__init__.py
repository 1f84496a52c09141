"""The checker. It decides every bound and interval, and whether they are guaranteed.

It takes frozen data, the extended flux Sigma_h whose error is asked for, a potential s and a flux
t. It believes nothing about how they were found, and solves nothing: it measures each hypothesis of
the theorems in `docs/theory.md`, and either charges a violation to the bound or gives it as a
reason against the guarantee. Terms and reasons are returned as values. In the order to read them:

    fields, outflows    the extended fluxes of potentials and of fluxes
    integrals, norms    their energies, with proven errors
    constants, metric   the Poincare and trace constants of the cells
    conformity          whether the cells tile the domain, and s and t . n are continuous
    imbalance, tree     what t misses of f and g_N in the mean, and its price
    residual            the source and Neumann terms
    dirichlet           the Dirichlet term; `continuity` and `hanging` serve it
    upper, hypercircle  the upper bound
    lower, interval     the lower bound, and the interval for a quantity; `pairings` serves them
    verdict             what is reported of the error
"""
