"""Long simulations that check the estimators against print, theory and real data."""
