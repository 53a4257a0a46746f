"""ARX to Box-Jenkins, ARIMA, recursive estimation and order selection."""
