"""The linear model ``y = W x + e``, its best hyperparameters, and its posterior."""
