"""The compiled log-likelihood of panels, counts and exposures, with its gradient.

Start at `forward_algorithm`. The terms used throughout are these:

chain      A part of a subject's history from one fully known state to the next.
piece      A part of a chain over which the rates are taken as constant.
block      As many chains as a SIMD vector has lanes, which are computed side by side.
batch      The blocks of one call of a kernel. Threads share out the batches.
point      A row of the design matrix: covariates and clocks at which rates are needed.
point set  One point for each lane.
pattern    A weight for each state: the probability of an observation in it, or whether it is possible.
by_x       The derivative of the log-likelihood with respect to x. Reverse-mode differentiation gives these,
           and `f_adjoint` is the reverse-mode counterpart of `f`.
"""
