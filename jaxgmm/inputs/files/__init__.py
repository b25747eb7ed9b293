"""Read a data file as its author saved it: text, Excel, Stata or Parquet.

`formats.read` tells them apart. `text` and `workbook` yield rows of cells, from which `table` keeps
the columns in use; `stata` and `parquet` have typed columns already.
"""

from jaxgmm.inputs.files.formats import read

__all__ = ["read"]
