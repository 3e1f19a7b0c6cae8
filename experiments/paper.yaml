title: The paper, reproduced
description: >-
  The studies of Dobbe, van Westering, Liu, Arnold, Callaway and Tomlin, with each number that they
  state beside ours. Their Pecan Street and Alliander data are not open, so synthetic households
  and a synthetic feeder stand in for them.
studies:
  - paper_forecast
  - paper_single_phase
  - paper_three_phase
  - paper_8500
  - paper_utility
  - paper_beyond
