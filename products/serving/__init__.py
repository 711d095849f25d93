"""The results under OUT over HTTP, for `sunfield serve` and `sunfield live`."""
