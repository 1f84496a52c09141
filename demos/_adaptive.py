"""What the adaptive demos with an exact solution share."""

from apost import plot


def with_errors(run, exact):
    """The steps of a run. Each adds its true error to the history, and checks the bound."""
    for step in run:
        error = step.solution.error(step.transfer(exact))
        assert error <= step.estimate.bound
        run.history[-1] |= {"error": error, "effectivity": step.estimate.bound / error}
        yield step


def draw_errors(history, label, ax, *, x="unknowns", color="C0"):
    """The error as a full line, and the bound as a dashed one."""
    plot.convergence(history, x=x, y="error", ax=ax, label=label, color=color)
    style = {"color": color, "linestyle": "--", "marker": ""}
    plot.convergence(history, x=x, y="bound", ax=ax, label="", slope=False, **style)
    ax.set_ylabel("error (full) and bound (dashed)")
