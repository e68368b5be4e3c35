"""The table model beside CatBoost, RealMLP and histogram boosting, on real tables."""
