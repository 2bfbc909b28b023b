name: napari-montage
display_name: Montage
categories: ["Image Processing", "Transformations"]
contributions:
  commands:
    - id: napari-montage.dock
      title: Montage
      python_name: napari_montage.ui.dock:MontageDock
    - id: napari-montage.reader
      title: Open tiles, point matches or a montage project
      python_name: napari_montage.ui.plugin:get_reader
    - id: napari-montage.section_sample
      title: Open a simulated section
      python_name: napari_montage.ui.plugin:section_sample
    - id: napari-montage.problems_sample
      title: Open a simulated section with problems
      python_name: napari_montage.ui.plugin:problems_sample
  widgets:
    - command: napari-montage.dock
      display_name: Montage
  readers:
    - command: napari-montage.reader
      filename_patterns: ["*.montage", "*.json", "*.txt", "*.csv", "*.tsv", "*.gz", "*.mdoc", "*.idoc",
                          "*.ome", "*.ome.tif", "*.ome.tiff"]
      accepts_directories: true
  sample_data:
    - command: napari-montage.section_sample
      key: section
      display_name: A section
    - command: napari-montage.problems_sample
      key: problems
      display_name: A section with problems
