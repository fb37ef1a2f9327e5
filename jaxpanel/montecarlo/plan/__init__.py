"""What a study is to compute: its cells, its keys and what each estimator records."""
