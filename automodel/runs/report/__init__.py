"""What a run found, for a person: report.html and label_issues.csv."""
