// Package awsauth signs a pool in to Amazon RDS and Aurora, with IAM tokens or with a
// password from Secrets Manager. It is a module of its own, so that only the programs
// that use it depend on the AWS SDK.
//
//	reg, err := pool.Open(cfg,
//		awsauth.WithIAM("main", awsConfig),
//		awsauth.WithSecret("billing", awsConfig, "prod/billing"))
//
// Each option names its pool, and the other pools sign in as they are configured to.
// Nothing runs in the background, so there is nothing to close.
//
// It was tested against local imitations, not against AWS.
package awsauth
