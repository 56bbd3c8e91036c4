# A log in CSV, TSV, Parquet or NPZ. docs/logs.md describes the keys.
kind: file
