name: lv142
