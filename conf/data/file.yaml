# A log in CSV, TSV, Excel, MATLAB, Parquet or NPZ. docs/logs.md describes the keys.
kind: file
