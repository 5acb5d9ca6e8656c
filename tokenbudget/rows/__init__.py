"""Rows from any kind of file: delimited text, Markdown, JSON, workbooks and Parquet."""
