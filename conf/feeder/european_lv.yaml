name: european_lv
