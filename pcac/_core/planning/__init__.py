"""Kernels that build and solve the QP.

The model changes at every step, so nothing can be factored ahead. `solver="auto"` changes variables
so that the cost is |w|², in the cheapest of three ways:

- Schur: every stage has the same cost. The predictions are block Toeplitz in the Markov parameters,
  so the factor follows by reflections, without the Hessian. Time: L².
- Cholesky: a terminal weight or a control horizon. The Hessian follows along its block diagonals,
  and LAPACK factors it. Time: L³.
- Riccati: the other two would lose more than 7 digits, as with an unstable model (11 for Schur,
  whose linear term is then refined once), or the horizon is long enough for this to be faster. A
  square-root recursion, whose predictions run in closed loop. Time: L.

If w = 0 breaks no limit, that is the answer. A slack weight that is not diagonal adds slack
variables to w. Otherwise two methods share the work:

1. A dual active-set method, after DAQP's, starts from the last active set moved one stage on, and
   forms only the rows that become active. Each iteration adds the most broken limit, and those
   broken half as much. Its work grows with their number, so it gets that of eight Cholesky
   factorisations of size 100, and more on a larger problem.
2. If that is not enough, Mehrotra's interior-point method starts from the better of that iterate
   and the last plan. It takes 10 to 20 iterations however many limits bind. It works on the inputs
   themselves, so a limit on an input or a move costs next to nothing. In `PCAC` it stops once the
   first input is settled to 1e-7 of its range; in `MPC.solve`, once the whole plan is. If it breaks
   down, or rounding hides the optimum, the active set finishes from the limits that it found
   binding.

In exact arithmetic each limit that the active set adds raises the cost. So it gives up when the
cost has fallen a dozen times, or the same limits come round again. On an unstable model it also
gets at most 6e8 multiply-adds to finish, or twice its first allowance. The plan is then made with a
ridge.

`work_limit` counts multiply-adds, so a run repeats exactly. At the limit, the step takes the
cheaper of the unfinished solution, clipped, and the last plan moved on; the next step starts from
that. While plans are being cut short, the two methods get all the work in turn, and part of the way
to an unfinished solution is tried too, so the plan goes on improving. If the Riccati form would
take half the limit, a small ridge stands in for it.

If a solution breaks soft limits of more than one `y_rank`, the QP is solved again once for each
rank, without the lower ones. What a rank has reached becomes its limit from then on, with a slack
weight 10,000 times as high.

`max_binding` saves memory: there is no interior-point method, only the cheapest form is kept, with
the ridge for unstable models, and the active set has that many places. When they are full, the plan
is the optimum under the limits that have one, clipped to the hard limits.

`"daqp"` and `"osqp"` get the condensed QP, or the Riccati form if that loses digits; OSQP keeps one
workspace with a fixed pattern. `"cvxpy"` states the problem as above, with the predictions as
equality constraints, and solves it with Clarabel.
"""
