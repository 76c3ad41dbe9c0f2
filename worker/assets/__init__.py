"""An asset's life cycle and its record. The same code for a worker and a backtest."""
