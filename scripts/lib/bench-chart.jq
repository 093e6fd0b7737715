# The site's runs of scripts/bench as a bar chart in SVG.
include "bench-rows";

[rows | select(.row | contains(",") | not)] | sort_by(-.ratio)
| (420 / ([.[0].ratio, 1] | max)) as $scale | (56 + 22 * length) as $height
| "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='\($height)' font-family='sans-serif' font-size='13'>",
  "<rect width='720' height='\($height)' fill='white'/>",
  "<text x='12' y='24' font-weight='bold'>A site's load on one core, as a multiple of NFS-Ganesha's rate (the line)</text>",
  (to_entries[] | (40 + 22 * .key) as $y | .value | (.ratio * $scale | round) as $width
      | "<text x='102' y='\($y + 13)' text-anchor='end'>\(.row)</text>"
      + "<rect x='110' y='\($y)' width='\($width)' height='16' fill='#2f6fb3'/>"
      + "<text x='\(116 + ([$width, $scale] | max | round))' y='\($y + 13)'>\(.ratio | rounded)× (\(.own.rate | rounded) a second)</text>"),
  "<path d='M\(110 + $scale | round) 36V\($height - 16)' stroke='black'/>",
  "</svg>"
