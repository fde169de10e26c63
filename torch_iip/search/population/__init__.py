"""Which population model: the covariates, the parameters that vary, the compartments and the law."""
