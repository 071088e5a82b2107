"""The density of each observation given all of the others, under the Gaussian filter."""

import numpy as np

from torchbgc.kernels.matrices import Count
from torchbgc.likelihoods.guide import algebra
from torchbgc.likelihoods.guide.algebra import Site
from torchbgc.likelihoods.guide.sweeps import Pass, Sweeps
from torchbgc.modelling.observation import KINDS


class LeavingOut(Sweeps):
    """It needs two passes. After each row's increment, it reports each entry of the table of observations."""

    @staticmethod
    def reports(rows: int, columns: int) -> int:
        return rows + rows * columns

    def _before_its_rows(self, segment: Count, this: Pass) -> None:
        """The law then holds the earlier data, and the store holds the last pass's view of the later."""
        bench, host = self.bench, self.host
        for _ in bench.only_if(this.is_later):
            for row in bench.range(host.first_row(segment), host.first_row(segment + 1)):
                for column, name, coordinate in self._variables():
                    kind, _, _ = host.observed(row, column)
                    for wanted in np.intersect1d(KINDS, self._kinds[:, column]).tolist():
                        for _ in bench.only_if(kind == wanted):
                            with bench.routine(), bench.temporaries():
                                self._leave_out(segment, row, column, name, coordinate, wanted)

    def _leave_out(
        self, segment: Count, row: Count, column: int, name: str, coordinate: int, kind: int
    ) -> None:
        host = self.host
        others = self._lookahead_after(segment)
        eta, precision = self.store.sites(self.bench, host.segments, row).column(column).entries()
        algebra.include(others, coordinate, Site(-eta, -precision))
        _, y, details = host.observed(row, column)
        fitted = self._fitted(algebra.smoothed(self.law, others), name, coordinate, y, details, kind)
        host.report(host.rows + row * len(self.equations.observations) + column, fitted.log_density)
