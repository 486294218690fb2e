"""The reports of `forecast` and `backtest`."""
