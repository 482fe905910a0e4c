"""Running a trial: enrolling, reporting, amending, and looking units up."""
