"""DiTraglia (2016): focused moment selection, and inference after it.

There is a module for each group of tables. Like any study, it may import all but `cli`.
"""

from jaxgmm.studies.ditraglia2016 import finite, limit, malaria, risk
from jaxgmm.studies.request import Outputs, Request

NEED_DATA = malaria.TABLES
TABLES = (*limit.TABLES, *finite.TABLES, *malaria.TABLES, *risk.TABLES)
FIGURES = tuple(risk.FIGURES)


def reproduce(request: Request) -> Outputs:
    """The tables on intervals, the application, and the mean squared errors with their figures."""
    for part in (malaria, limit, finite):
        for name, table in part.tables(request):
            yield f"ditraglia2016_table{name.replace('.', '')}", table
    for name, made in risk.reproduce(request):
        yield f"ditraglia2016_{name.replace('.', '')}", made
