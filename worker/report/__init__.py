"""Results as files: the backtest table and the HTML report."""
