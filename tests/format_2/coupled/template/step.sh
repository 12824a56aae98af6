# One step of x = x/2 + the x before it.
paste x.txt before.txt | awk '{ printf "%.17g %.17g\n", $1 / 2 + $3, $2 / 2 + $4 }' > new.txt
cp x.txt before.txt
