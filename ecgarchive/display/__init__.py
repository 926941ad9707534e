"""ECG paper and the audit report."""
