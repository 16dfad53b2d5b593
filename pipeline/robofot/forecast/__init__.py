"""Motion predictors and ways of training them."""
