name: british_lv
