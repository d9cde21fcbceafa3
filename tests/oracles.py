"""Independent statements of the equations, in plain NumPy and cvxpy, and random problems."""

import warnings

import cvxpy as cp
import numpy as np

import pcac


def positive_definite(rng, size):
    root = rng.standard_normal((size, size))
    return root @ root.T / size + 0.3 * np.eye(size)


def random_model(rng, order, m, p, radius=0.9, d=0, offset=False):
    F = rng.standard_normal((order, p, p))
    companion = np.vstack([-np.hstack(F), np.eye((order - 1) * p, order * p)])
    shrink = radius / np.abs(np.linalg.eigvals(companion)).max()
    F *= shrink ** np.arange(1, order + 1)[:, None, None]
    G, H = (rng.standard_normal((order + 1, p, width)) for width in (m, d))
    return pcac.ARMAModel(F, G, rng.standard_normal(p) * offset, H)


class ARMAPlant:
    """The ARMA equation, sample by sample, from zero history."""

    def __init__(self, model):
        self.model, self.gain = model, 1.0
        self.y = [np.zeros(model.n_outputs)] * model.order
        self.u = [np.zeros(model.n_inputs)] * model.order
        self.d = [np.zeros(model.n_disturbances)] * model.order

    def step(self, u, d=()):
        self.u.append(self.gain * np.array(u, float))
        self.d.append(np.array(d, float))
        y = self.model.offset - sum(F @ self.y[-1 - i] for i, F in enumerate(self.model.F))
        y = y + sum(G @ self.u[-1 - i] for i, G in enumerate(self.model.G))
        self.y.append(y + sum(H @ self.d[-1 - i] for i, H in enumerate(self.model.H)))
        return self.y[-1].copy()


def close_loop(controller, plant, steps, r=0.0):
    """Return the inputs and outputs of a run."""
    inputs, outputs = [controller.u], []
    for _ in range(steps):
        outputs.append(plant.step(inputs[-1]))
        inputs.append(controller.step(outputs[-1], r))
    return np.array(inputs[:-1]), np.array(outputs)


def matrix(weight, size):
    weight = np.asarray(weight, float)
    return weight if weight.ndim == 2 else np.diag(np.broadcast_to(weight, size))


def optimal_plan(model, y_past, u_past, r, horizon, cost, limits, control_horizon=None, d=None):
    """Solve the predictive QP stage by stage, with predictions as equality constraints."""
    m, p, n = model.n_inputs, model.n_outputs, model.order
    C = np.eye(p) if cost.get("tracked") is None else np.asarray(cost["tracked"])
    r = np.broadcast_to(r, (horizon, len(C)))
    u, y = cp.Variable((horizon, m)), cp.Variable((horizon, p))
    us, ys = [*np.asarray(u_past, float)[-n:], *u], [*np.asarray(y_past, float)[-n:], *y]
    total, constraints = 0, []

    def square(x, weight):
        values, vectors = np.linalg.eigh(matrix(weight, x.size))
        return cp.sum_squares((vectors * np.sqrt(np.maximum(values, 0))).T @ x)

    def between(x, signal, t, slack=None):
        for j in range(x.size):
            for sign, name in ((-1, f"{signal}_min"), (1, f"{signal}_max")):
                rows = np.atleast_2d(limits.get(name, sign * np.inf))
                limit = np.broadcast_to(rows[min(t, len(rows) - 1)], x.size)[j]
                if np.isfinite(limit):
                    constraints.append(sign * (x[j] - limit) <= (0 if slack is None else slack[j]))

    for t in range(horizon):
        k = n + t
        predicted = model.offset + sum(model.G[i] @ us[k - i] for i in range(n + 1))
        predicted -= sum(model.F[i - 1] @ ys[k - i] for i in range(1, n + 1))
        if d is not None:
            predicted += sum(model.H[i] @ d[k - i] for i in range(n + 1))
        constraints.append(ys[k] == predicted)
        Q, du = cost.get("Q", 1), us[k] - us[k - 1]
        total += square(C @ ys[k] - r[t], cost.get("Q_terminal", Q) if t == horizon - 1 else Q)
        total += square(du, cost.get("R", 1)) + square(
            us[k] - cost.get("u_target", 0), cost.get("R_u", 0)
        )
        if t >= (control_horizon or horizon):
            constraints.append(du == 0)
        else:
            between(du, "du", t)
        between(us[k], "u", t)
        if "A_u" in limits:
            constraints.append(limits["A_u"] @ us[k] <= limits["b_u"])
        boxed, faces = p * ("y_min" in limits or "y_max" in limits), len(limits.get("b", ()))
        if boxed + faces:
            s = cp.Variable(boxed + faces)
            total += square(s, cost["slack"])
            if boxed:
                between(ys[k], "y", t, s)
            if faces:
                constraints.append(limits["A"] @ ys[k] - limits["b"] <= s[boxed:])
    problem = cp.Problem(cp.Minimize(total), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-14, tol_feas=1e-12)
    return u.value, y.value


def random_problem(seed, radius=0.95, size=1.0):
    """Return keyword arguments of `optimal_plan`, in which limits of every kind tend to bind."""
    rng = np.random.default_rng(seed)
    n, m, p, horizon = (int(rng.integers(1, top + 1)) for top in (6, 3, 3, 12))
    model = random_model(rng, n, m, p, radius, offset=size == 1)
    q, cost = p, {"R": positive_definite(rng, m) * 10 ** rng.uniform(-2, 0)}
    if rng.random() < 0.3:
        q = int(rng.integers(1, p + 1))
        cost["tracked"] = rng.standard_normal((q, p))
    cost["Q"] = positive_definite(rng, q)
    if rng.random() < 0.4:
        cost["Q_terminal"] = positive_definite(rng, q) * 10 ** rng.uniform(-1, 1)
    if rng.random() < 0.5:
        cost["R_u"] = rng.uniform(0, 0.3, m)
    low = rng.uniform(-1, 0.3 if size == 1 else -0.5, m)
    high = low + rng.uniform(0.5 if size == 1 else 1.5, 2, m)
    u_past = rng.uniform(low, high, (n, m)) * size
    kind = rng.integers(6)
    if kind == 0:
        high[0] = np.inf
    elif kind == 1 and size == 1:
        low[0] = high[0] = u_past[-1, 0]
    limits = {"u_min": low, "u_max": high}
    if rng.random() < 0.6:
        limits |= {"du_min": -rng.uniform(0.05, 0.5, m), "du_max": rng.uniform(0.05, 0.5)}
    if rng.random() < 0.5:
        limits |= {"y_max": rng.uniform(0.2, 1, p), "y_min": [-0.5, -np.inf, -1][:p]}
    if rng.random() < 0.4:
        limits |= {"A": rng.standard_normal((2, p)), "b": rng.uniform(0, 1, 2)}
    rows = p * ("y_max" in limits) + 2 * ("A" in limits)
    coupled = rows and rng.random() < 0.2
    cost["slack"] = 30 * positive_definite(rng, rows) if coupled else 10 ** rng.uniform(0, 3)
    return {
        "model": model,
        "y_past": rng.standard_normal((n, p)) * size,
        "u_past": u_past,
        "r": rng.standard_normal((horizon, q) if rng.random() < 0.5 else q) * 2 * size,
        "horizon": horizon,
        "cost": cost,
        "limits": limits,
        "control_horizon": int(rng.integers(1, horizon + 1)) if rng.random() < 0.4 else None,
    }


def random_problem_with_extras(seed, radius=0.95):
    """Add an input target, hard rows and previews, all of which holding the input can meet."""
    problem, rng = random_problem(seed, radius), np.random.default_rng([seed, 1])
    limits, held, (_, p, m) = problem["limits"], problem["u_past"][-1], problem["model"].G.shape
    stages = int(rng.integers(2, problem["horizon"] + 3))
    if rng.random() < 0.6:
        problem["cost"] |= {"R_u": rng.uniform(0.1, 2, m), "u_target": rng.standard_normal(m)}
    if rng.random() < 0.6:
        A_u = rng.standard_normal((2, m))
        limits |= {"A_u": A_u, "b_u": A_u @ held + rng.uniform(0.01, 0.3, 2)}
    if rng.random() < 0.6:
        limits["u_max"] = np.minimum(limits["u_max"], held + rng.uniform(0.01, 1, (stages, m)))
        limits["u_min"] = np.maximum(limits["u_min"], held - rng.uniform(0.01, 1, (stages + 1, m)))
    if "y_max" in limits:
        limits["y_max"] = rng.uniform(0.2, 1, (stages, p))
    return problem


def solve(problem, solver="auto", **options):
    """Give one of those problems to pcac."""
    cost, limits = pcac.Cost(**problem["cost"]), pcac.Limits(**problem["limits"])
    chosen = problem.get("control_horizon")
    mpc = pcac.MPC(problem["horizon"], cost, limits, chosen, solver, **options)
    return mpc.solve(problem["model"], problem["y_past"], problem["u_past"], problem["r"])
