name: citylearn
