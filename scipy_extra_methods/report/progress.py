"""The output of the option `disp`."""

from scipy.optimize import OptimizeResult


class Progress:
    """Prints nothing at level 0, a summary at 1, and a line for each iteration above that."""

    def __init__(self, level: int) -> None:
        self._level = level

    def line(self, state: OptimizeResult) -> None:
        """Show one iteration."""
        if self._level < 2:
            return
        measure = "optimality" if "optimality" in state else "step"
        if not state.nit:
            print(f"{'nit':>6} {'nfev':>7} {'fun':>17} {'maxcv':>10} {measure:>11}")
        print(
            f"{state.nit:6d} {state.nfev:7d} {state.fun:17.9e} {state.maxcv:10.2e} "
            f"{state[measure]:11.2e}"
        )

    def summary(self, result: OptimizeResult) -> None:
        """Show how the run ended."""
        if self._level:
            print(result.message)
            print(
                f"    fun {result.fun:.10g}, maxcv {result.maxcv:.2g}, after {result.nit} "
                f"iterations and {result.nfev} evaluations"
            )
