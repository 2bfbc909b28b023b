name: napari-montage
# napari names a dock after this in its menu, but after `name` for scripts. If the two differed, a
# viewer could get two docks.
display_name: napari-montage
categories: ["Image Processing", "Transformations"]
contributions:
  commands:
    - id: napari-montage.dock
      title: Montage
      python_name: napari_montage.ui.dock:MontageDock
    - id: napari-montage.plot
      title: Stiffness plot
      python_name: napari_montage.ui.guests:PlotWidget
    - id: napari-montage.inspector
      title: Seam inspector
      python_name: napari_montage.ui.guests:InspectorWidget
    - id: napari-montage.table
      title: Section table
      python_name: napari_montage.ui.guests:TableWidget
    - id: napari-montage.reader
      title: Open tiles, point matches or a montage project
      python_name: napari_montage.ui.plugin:get_reader
    - id: napari-montage.open_folder
      title: Open Folder as Tiles...
      python_name: napari_montage.ui.plugin:open_tiles
    - id: napari-montage.open_tile_file
      title: Open Table or OME-TIFF as Tiles...
      python_name: napari_montage.ui.plugin:open_tiles
    - id: napari-montage.write_mosaic
      title: Save a mosaic
      python_name: napari_montage.ui.writers:write_mosaic
    - id: napari-montage.write_vectors
      title: Save seams or other vectors as a table
      python_name: napari_montage.ui.writers:write_vectors
    - id: napari-montage.write_surface
      title: Save outlines or another surface as a table
      python_name: napari_montage.ui.writers:write_surface
    - id: napari-montage.write_folder
      title: Save layers to a folder
      python_name: napari_montage.ui.writers:write_folder
    - id: napari-montage.section_sample
      title: Open a simulated section
      python_name: napari_montage.ui.plugin:section_sample
    - id: napari-montage.problems_sample
      title: Open a simulated section with problems
      python_name: napari_montage.ui.plugin:problems_sample
    - id: napari-montage.raw_sample
      title: Open simulated raw tiles
      python_name: napari_montage.ui.plugin:raw_sample
  widgets:
    - command: napari-montage.dock
      display_name: Montage
    - command: napari-montage.plot
      display_name: Stiffness plot
    - command: napari-montage.inspector
      display_name: Seam inspector
    - command: napari-montage.table
      display_name: Section table
  readers:
    - command: napari-montage.reader
      # Nothing that napari's own reader claims (folders, *.csv, *.tif, *.nii.gz): given two readers
      # for a file, napari raises MultipleReaderError. See ui/opened_by_napari.py for those.
      filename_patterns: ["*.montage", "*.json", "*.txt", "*.tsv", "*.mdoc", "*.idoc", "*.mrc", "*.st",
                          "*.pl", "*.xml", "*.ve-mif", "*.yaml",
                          "*.ome", "*.json.gz", "*.txt.gz", "*.csv.gz", "*.tsv.gz"]
      accepts_directories: false
  writers:
    - command: napari-montage.write_mosaic
      display_name: mosaic
      # Naming a second kind of layer keeps napari's own writers first in its dialog.
      layer_types: ["image+", "labels?"]
      filename_extensions: [".ome.tif", ".ome.zarr"]
    - command: napari-montage.write_vectors
      display_name: vectors
      layer_types: ["vectors"]
      filename_extensions: [".csv"]
    - command: napari-montage.write_surface
      display_name: vertices
      layer_types: ["surface"]
      filename_extensions: [".csv"]
    - command: napari-montage.write_folder
      display_name: folder
      layer_types: ["image*", "labels*", "points*", "shapes*", "surface*", "vectors*"]
  menus:
    napari/file/io_utilities:
      - command: napari-montage.open_folder
      - command: napari-montage.open_tile_file
  sample_data:
    - command: napari-montage.section_sample
      key: section
      display_name: A section
    - command: napari-montage.problems_sample
      key: problems
      display_name: A section with problems
    - command: napari-montage.raw_sample
      key: raw
      display_name: Raw tiles
