"""What a breeder asks after the fit, answered alike from draws and from point estimates."""
