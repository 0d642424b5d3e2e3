"""What a fit implies for the experiment's own communities: where `estimate` meets `dynamics`."""
