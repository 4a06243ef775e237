"""From bytes to sheets of cells: text, workbooks, Parquet and data frames."""
