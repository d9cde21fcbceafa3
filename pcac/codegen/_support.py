"""The C that is not translated: the types of views, their slices, and the primitives."""

from .._jit import TILE
from .._jit.memory import View
from ._names import declare, type_name

VIEWS = (View(float, 1), View(float, 2), View(float, 3), View(int, 1))

_FUNCTIONS = {
    "square": "double square(double x) { return x * x; }",
    "min_real": "double min_real(double a, double b) { return b < a ? b : a; }",
    "max_real": "double max_real(double a, double b) { return b > a ? b : a; }",
    "min_int": "int64_t min_int(int64_t a, int64_t b) { return b < a ? b : a; }",
    "max_int": "int64_t max_int(int64_t a, int64_t b) { return b > a ? b : a; }",
    "abs_int": "int64_t abs_int(int64_t a) { return a < 0 ? -a : a; }",
    "clock": "double clock(void) { return 0.0; } /* nothing is timed here */",
    "dot": """double dot(Vector a, Vector b, int64_t size)
{
    double sums[8] = {0.0}, total = 0.0;
    int64_t i = 0;
    for (; i + 8 <= size; i += 8)
        for (int k = 0; k < 8; k++) sums[k] += a.data[i + k] * b.data[i + k];
    for (; i < size; i++) total += a.data[i] * b.data[i];
    if (size < 8) return total;
    for (int k = 0; k < 4; k++) sums[k] += sums[k + 4];
    return total + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
}""",
    "lapack_cholesky": """bool lapack_cholesky(Matrix a)
{
    const int64_t n = a.size0;
    for (int64_t i = 0; i < n; i++) {
        double *restrict row = a.data + i * n;
        for (int64_t k = 0; k < i; k++) {
            const double *restrict above = a.data + k * n;
            for (int64_t j = i; j < n; j++) row[j] -= above[i] * above[j];
        }
        if (!(row[i] > 0.0)) return false;
        row[i] = sqrt(row[i]);
        for (int64_t j = i + 1; j < n; j++) row[j] /= row[i];
    }
    return true;
}""",
    "add_tile": """void add_tile(Matrix a, int64_t i, int64_t j, double sign, Matrix rows)
{
    double sums[TILE][TILE] = {{0.0}};
    for (int64_t k = 0; k < rows.size0; k++) {
        const double *row = rows.data + k * rows.size1;
        for (int r = 0; r < TILE; r++)
            for (int c = 0; c < TILE; c++) sums[r][c] += row[i + r] * row[j + c];
    }
    for (int r = 0; r < TILE; r++)
        for (int c = 0; c < TILE; c++) a.data[(i + r) * a.size1 + j + c] += sign * sums[r][c];
}""".replace("TILE", str(TILE)),
}


def view_type(view: View, prefix: str = "") -> str:
    """Return the definition of a view's type."""
    sizes = ", ".join(f"size{axis}" for axis in range(view.ndim))
    data = declare(view.item, "*data", prefix)
    return f"typedef struct {{ {data}; int64_t {sizes}; }} {prefix}{type_name(view)};"


def _view_functions(view: View) -> dict[str, str]:
    kind, inner = type_name(view), [f"a.size{axis}" for axis in range(1, view.ndim)]
    name, start = kind.lower(), " * ".join(["a.data + i", *inner])

    def function(suffix: str, result: str, parameters: str, *parts: str) -> dict[str, str]:
        head = f"{result} {name}_{suffix}({kind} a{parameters})"
        return {f"{name}_{suffix}": f"{head} {{ return ({result}){{{', '.join(parts)}}}; }}"}

    length = "(end < a.size0 ? end : a.size0) - i"
    found = function("slice", kind, ", int64_t i, int64_t end", start, length, *inner)
    if inner:
        found |= function("flat", "Vector", "", "a.data", " * ".join(["a.size0", *inner]))
        found |= function(
            "row", type_name(View(float, view.ndim - 1)), ", int64_t i", start, *inner
        )
    return found


def helpers(used: set[str]) -> list[str]:
    """Return the definitions of the helpers that are used."""
    known = {name: text for view in VIEWS for name, text in _view_functions(view).items()}
    return [f"static inline {text}" for name, text in (known | _FUNCTIONS).items() if name in used]
