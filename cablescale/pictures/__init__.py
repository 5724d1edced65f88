"""Pictures as arrays, from the activity map or from samples. The report and the plots both draw these."""
