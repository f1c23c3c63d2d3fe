package awsauth

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strings"
)

// regionInName finds a region, such as us-gov-west-1, before or after the name of the service.
var regionInName = regexp.MustCompile(`\.(?:([a-z]+(?:-[a-z]+)+-\d+)\.rds(?:-fips)?|rds(?:-fips)?\.([a-z]+(?:-[a-z]+)+-\d+))\.`)

// target returns the endpoint and the region that a token for host is signed for.
func (o IAMOptions) target(host string) (endpoint, region string, err error) {
	endpoint = cmp.Or(o.Endpoints[host], host)
	name, port, err := net.SplitHostPort(endpoint)
	if err != nil {
		return "", "", fmt.Errorf("the endpoint %q is not host:port", endpoint)
	}
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	if region = o.Region; region == "" {
		found := regionInName.FindStringSubmatch(name)
		if found == nil {
			return "", "", errors.New("the name holds no region; set IAMOptions.Endpoints for a CNAME or an address, and IAMOptions.Region for a global endpoint")
		}
		region = cmp.Or(found[1], found[2])
	}
	return net.JoinHostPort(name, port), region, nil
}
