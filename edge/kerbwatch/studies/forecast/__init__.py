"""The age-cohort fleet model, with scenarios side by side against the baseline."""
