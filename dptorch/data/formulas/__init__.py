"""Model formulas in the notation of R and statsmodels, such as ``y ~ age + I(age**2) + sex*smoker``.

``parsing`` turns the text into terms, ``expressions`` computes the transforms, and ``terms`` makes features of them.
A formula may come from someone else's release, so no part of it is ever evaluated as code.
"""
