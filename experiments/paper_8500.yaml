title: IEEE 8500, the case that the paper left open
studies: [paper_8500_accuracy, paper_8500_ablation, paper_8500_time]
