name: epri_ckt5
