"""The default estimator. Its stages, a file each, are those of docs/auto.md.

`ladder` makes the candidates, `bias` and `weights` judge them, `variance` and `slope` settle each quantity, and
`compose` joins those. `diagnosis` explains the result, and `rule` runs it all.
"""
