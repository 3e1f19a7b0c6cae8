title: Real meters on the Keele campus network
description: >-
  Trained and calibrated on earlier days, and scored on later ones at one held-out meter at a time.
  Data by Deakin, Vanin, Fan and Van Hertem, IJEPES 162 (2024) 110302, under CC BY 4.0.
estimators: []
procedures:
  keele: {_target_: feederbench.studies.keele.Keele}
