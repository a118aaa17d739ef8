graph [
  label "Small [test]"
  node [ id 0 label "A &amp; B [x]" Latitude 0.0 Longitude 0.0 ]
  node [ id 1 label "Twin" Latitude 0.0 Longitude 1.0 ]
  node [ id 2 label "Twin" ]
  node [ id 3 label "" ]
  edge [ source 2 target 2 ]
  edge [ source 0 target 1 LinkLabel "OC-192c" ]
  edge [ source 1 target 0 LinkSpeedRaw 1000000000.0 LinkLabel "T1" ]
  edge [ source 1 target 2 LinkSpeed "2.5" LinkSpeedUnits "G" ]
]
