"""The fault campaign: kills, failing storage and corruption, on synthetic archives."""
