"""Speed, as ratios to baselines measured in the same run. Run: python -m benchmarks [PART...]"""
