"""Speed, memory and accuracy, each as a ratio measured within one run."""
