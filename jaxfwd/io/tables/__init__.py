"""General readers: from any text, workbook, Parquet file or frame to cells, numbers and dates."""
