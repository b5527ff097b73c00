"""One reader for each format: delimited text, workbooks, typed files such as Parquet, ARFF, LIBSVM and data frames."""
