"""The weights of the cost, in every form that a kernel needs."""

from ..._jit import Matrix, Stack, Struct, Vector


class Weights(Struct):
    """A leading axis of 2 holds the weight of a stage, then the terminal one."""

    output: Stack  # (2, p, p) C_t' Q C_t
    reference: Stack  # (2, p, q) C_t' Q
    output_root: Stack  # (2, q, p) Q^1/2 C_t
    reference_root: Stack  # (2, q, q) Q^1/2
    move: Matrix  # (m, m) R
    effort: Matrix  # (m, m) R_u
    rest: Vector  # (m,) u_target
    move_root: Matrix  # (m, m)
    effort_root: Matrix  # (m, m)
    last_rows: Matrix  # (m, 2 m) the last input's rows of the factor of the input costs
    extra_rows: Matrix  # (0 or m, m) what those rows leave of the last move's cost
